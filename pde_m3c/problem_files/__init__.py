"""Problems from TOML files."""
