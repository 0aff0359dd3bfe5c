"""A package, so that `tests/airflow` cannot be taken for Airflow."""
