"""The Spark engine. Nothing outside this folder imports Spark."""
