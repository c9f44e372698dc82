FROM python:3.12-slim-bookworm AS build
RUN python -m venv /opt/phantomfit
COPY . /source
RUN /opt/phantomfit/bin/pip install --no-cache-dir /source

FROM python:3.12-slim-bookworm
RUN useradd --create-home --uid 10001 phantomfit \
    && install --directory --owner phantomfit /cache
COPY --from=build /opt/phantomfit /opt/phantomfit
# The installed code is read-only to this user, so compiled kernels and fonts go to /cache. So do
# results that wait for the database, which then outlive their container.
ENV PATH=/opt/phantomfit/bin:$PATH \
    NUMBA_CACHE_DIR=/cache/numba \
    XDG_CACHE_HOME=/cache \
    MPLCONFIGDIR=/cache/matplotlib \
    PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/phantomfit
EXPOSE 8000
CMD ["phantomfit", "--help"]
