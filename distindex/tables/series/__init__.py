"""From a dataset's rows to series: the list, wide and long layouts."""
