# One image for scheduler, workers and client. Build it from the root of the repository.
FROM python:3.11-slim
COPY pyproject.toml README.md /source/
COPY grabp_dist /source/grabp_dist
RUN pip install --no-cache-dir "/source[s3]" && useradd --create-home --uid 1000 grabp
USER 1000
WORKDIR /home/grabp
ENV NUMBA_CACHE_DIR=/home/grabp/.numba
# Kernels suit the CPU that compiled them. If the nodes have other CPUs than this machine, name one
# that all of them can stand in for, and the kernels are compiled for that everywhere:
# ENV NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=""
RUN grabp compile
