FROM python:3.13-slim

RUN useradd --create-home --uid 1000 covercube
# A new volume that is mounted here takes this owner and mode.
RUN install -d -o 1000 -g 1000 -m 700 /keys
COPY pyproject.toml README.md LICENSE /src/
COPY pipeline /src/pipeline
COPY storage /src/storage
COPY studies /src/studies
RUN pip install --no-cache-dir /src && rm -r /src

USER covercube
WORKDIR /home/covercube
# Each worker is one process with one thread.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1
CMD ["covercube", "--help"]
