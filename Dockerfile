FROM python:3.11-slim AS build
COPY . /opt/source
RUN python -m venv /opt/motes
RUN /opt/motes/bin/pip install --no-cache-dir -c /opt/source/constraints.txt "/opt/source[cluster,notify]"
# For this machine's processor. On another kind, the first start compiles again, into /data.
RUN NUMBA_CACHE_DIR=/opt/motes/kernels /opt/motes/bin/python -c "from smc_core.engine import warm_up; warm_up()"
RUN chmod -R a+rX /opt/motes/kernels
RUN install -m 755 /opt/source/deploy/entrypoint.sh /opt/motes/bin/entrypoint

FROM python:3.11-slim
RUN useradd --uid 10001 --no-create-home --home-dir /data motes \
    && install -d -o motes -g motes -m 700 /data /data/secrets
COPY --from=build /opt/motes /opt/motes
# Not MOTES_DATA_DIR, which would clash with a MOTES_NATS given at run time.
ENV PATH=/opt/motes/bin:$PATH XDG_DATA_HOME=/data NUMBA_CACHE_DIR=/data/kernels MOTES_HOST=0.0.0.0
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=8s --start-period=180s CMD ["entrypoint", "ready"]
ENTRYPOINT ["entrypoint"]
CMD ["serve"]
