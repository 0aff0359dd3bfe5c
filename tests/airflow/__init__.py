"""A package, so that its Airflow stops as soon as these tests are done."""
