"""Files as people save them: text, workbooks and arrays."""
