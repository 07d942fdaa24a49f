"""From a dataset's rows to series, under a layout that has been settled."""
