//! Descriptors that threads wait for.
