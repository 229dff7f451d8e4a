"""What settings are made of: sections, units, TOML files and the registry of plug-ins."""
