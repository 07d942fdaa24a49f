"""What an index stores, and how it is read back. docs/format.md is the specification."""
