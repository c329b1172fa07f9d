"""The nodes after the end of a record, with intervals."""
