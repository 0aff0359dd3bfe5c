"""The Airflow provider. Nothing outside this folder imports Airflow."""
