//! The locks of an operating-systems course.
