# Build from the repository's root: docker build -f docker/Dockerfile .
FROM apache/airflow:3.3.2-python3.11

USER 50000:0
COPY --chown=50000:0 pyproject.toml README.md docker/install.sh /tmp/source/
COPY --chown=50000:0 kanon_pipeline /tmp/source/kanon_pipeline
RUN UV_NO_CACHE=1 UV_COMPILE_BYTECODE=1 bash /tmp/source/install.sh \
    && rm -r /tmp/source && mkdir -m 770 /opt/airflow/data
COPY --chown=50000:0 dags /opt/airflow/dags
ENV KANON_DATA=/opt/airflow/data
