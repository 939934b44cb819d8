"""Files that are not plain text: compressed ones, and workbooks."""
