#!/usr/bin/env bash
# Install the package beside this script into the active Python. The image and a test both run it.
set -euo pipefail
source=$(cd "$(dirname "$0")" && pwd)

# Pinning Airflow again keeps the installer from replacing the image's own.
uv pip install --quiet --python "$(command -v python)" \
    "apache-airflow==${AIRFLOW_VERSION}" "${source}[excel,stats,sql,delta,iceberg,s3]"

# Or every fresh container would compile the solvers again.
kanon compile
