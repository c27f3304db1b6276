"""Result folders: saving, opening, the record and the report."""
