"""`make demo` and `make up`: a private Airflow on SQLite, with the example DAGs."""
