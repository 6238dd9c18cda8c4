"""Reading a file: any form of table becomes a `Sheet` of cells, and `Cells` reads a column as numbers or labels.

`forms` tells the form, and hands it to `text`, `parquet`, `workbook` or `packages`. Nothing here knows what a column
is for.
"""
