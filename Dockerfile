FROM python:3.11-slim

COPY . /src
RUN cd /src && pip install --no-cache-dir -c constraints.txt . && rm -r /src \
    && useradd --uid 1000 gridflock && install -d -o gridflock /work

# Any user can write to /tmp, so the image also runs as the owner of a mounted folder.
ENV HOME=/tmp TMPDIR=/tmp
USER 1000
WORKDIR /work
ENTRYPOINT ["gridflock"]
CMD ["--help"]
