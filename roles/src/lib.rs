//! The broker, historical and coordinator roles, and deep storage.
