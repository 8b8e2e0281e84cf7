//! What ThreadSanitizer has to be told.
