# slod_fenicsx and its demos on the official DOLFINx image. From the top of the checkout:
#
#   docker build -f docker/Dockerfile -t slod_fenicsx .
#   docker run --rm -v "$PWD/output:/output" slod_fenicsx
#
# The logic lives in install.sh and entrypoint.sh, and `make test-image` builds and runs this file.
FROM dolfinx/dolfinx:v0.11.0

ENV SLOD_OUTPUT=/output

COPY scripts/system_libraries.sh /opt/slod_fenicsx/scripts/
RUN /opt/slod_fenicsx/scripts/system_libraries.sh && rm -rf /var/lib/apt/lists/*

COPY . /opt/slod_fenicsx/
# Any user may write results, also where no folder is mounted.
RUN /opt/slod_fenicsx/docker/install.sh && install -d -m 1777 /output

WORKDIR /output
ENTRYPOINT ["/opt/slod_fenicsx/docker/entrypoint.sh"]
CMD ["quickstart"]
