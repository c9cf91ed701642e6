"""From the tables that users bring to checked rows by subject."""
