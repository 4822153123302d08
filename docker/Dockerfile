# Build from the top of the checkout: docker build --file docker/Dockerfile --tag actc-torch .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE actc_command.py /src/
COPY actc_relay /src/actc_relay
COPY actc_torch /src/actc_torch
# The version ranges are in pyproject.toml.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "/src[train]" \
    && useradd --create-home --uid 1000 actc \
    && install --directory --owner actc /home/actc/runs \
    && install --directory --owner actc --mode 700 /home/actc/secret

USER 1000
WORKDIR /home/actc
ENTRYPOINT ["actc"]
CMD ["train", "--agents", "4"]
