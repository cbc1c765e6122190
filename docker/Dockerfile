# From the project's folder: docker build -f docker/Dockerfile -t gridsentry .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY pipeline pipeline
COPY replay replay
COPY schemas schemas
COPY topics topics
RUN python -m venv /opt/gridsentry \
    && /opt/gridsentry/bin/pip install --no-cache-dir -c constraints.txt ".[excel,parquet,registry]"

FROM python:3.11-slim
COPY --from=build /opt/gridsentry /opt/gridsentry
RUN useradd --uid 10001 --no-create-home gridsentry && install -d -o gridsentry /data /cache
# Kernels are compiled for the host's processor on first use. Keep /cache, or each start is slow.
ENV PATH=/opt/gridsentry/bin:$PATH NUMBA_CACHE_DIR=/cache HOME=/cache
USER 10001
WORKDIR /data
ENTRYPOINT ["gridsentry"]
CMD ["--help"]
