# A stand-in for the official DOLFINx image, laid out as that is: Python in a virtual environment,
# and a real and a complex DOLFINx that PYTHONPATH chooses between. The real one refuses to import.
# test_image.py makes the context, whose folder `root` is a minimal Debian.
FROM scratch
COPY root /

COPY constraints.txt certificates.crt /etc/pip/
ENV PATH=/dolfinx-env/bin:/usr/local/bin:/usr/sbin:/usr/bin \
    PIP_CERT=/etc/pip/certificates.crt
RUN python3 -m venv /dolfinx-env \
    && pip install --no-cache-dir --constraint /etc/pip/constraints.txt dolfinx-solver-complex \
    && mkdir -p /usr/local/dolfinx-real /usr/local/dolfinx-complex \
    && echo 'raise ImportError("real mode")' >/usr/local/dolfinx-real/dolfinx.py \
    && ln -s /dolfinx-env/lib/python3*/site-packages/dolfinx /usr/local/dolfinx-complex/

COPY dolfinx-complex-mode /usr/local/bin/
# The official image extends a PYTHONPATH that is not set, which leaves this colon.
ENV PETSC_ARCH=real PYTHONPATH=/usr/local/dolfinx-real:
