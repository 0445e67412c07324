ARG BASE=dolfinx/dolfinx:v0.11.0
FROM ${BASE}

WORKDIR /opt/dolfinx_sparseinv
COPY . .
RUN make env && useradd --create-home tester && chown -R tester .

USER tester
ENV HOME=/home/tester
ENTRYPOINT []
CMD ["make", "test"]
