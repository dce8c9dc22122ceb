"""Writing files whole: tables and archives of arrays."""
