"""Delta tables, Iceberg tables and Arrow datasets: sources whose own library says which rows count."""
