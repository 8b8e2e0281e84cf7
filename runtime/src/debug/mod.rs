//! Why a program is stuck or slow.
