# Any Debian-like base with Python 3.11 or newer and its venv module will do.
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}

# Where torch comes from. Leave it empty for PyPI's CUDA build, which is several gigabytes larger.
ARG TORCH_INDEX_URL=https://download.pytorch.org/whl/cpu
# Further pip options for torch, such as --no-deps.
ARG TORCH_PIP_OPTIONS=

ENV PATH=/opt/venv/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
RUN python3 -m venv /opt/venv \
    && pip install ${TORCH_INDEX_URL:+--index-url "$TORCH_INDEX_URL"} $TORCH_PIP_OPTIONS torch torchvision

# The other dependencies come before the source, so that an edit rebuilds only the last layers.
COPY pyproject.toml /src/
RUN python -c "import tomllib; project = tomllib.load(open('/src/pyproject.toml', 'rb'))['project']; \
print(*(name for name in project['dependencies'] if not name.startswith('torch')), sep='\n')" >/tmp/requirements.txt \
    && pip install --requirement /tmp/requirements.txt

# What your own tasks and apps import, such as "flwr-datasets[vision] tqdm".
ARG EXTRA_PACKAGES=
RUN set -f; [ -z "$EXTRA_PACKAGES" ] || pip install --requirement /tmp/requirements.txt $EXTRA_PACKAGES

COPY . /src
RUN pip install --no-deps /src \
    && tr -d '\r' </src/docker/as-owner >/usr/local/bin/as-owner && chmod 755 /usr/local/bin/as-owner \
    && useradd --create-home --uid 1000 app

ENV FLWR_TELEMETRY_ENABLED=0 FLWR_DISABLE_UPDATE_CHECK=1 FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION=1 \
    PYTHONUNBUFFERED=1
USER app
WORKDIR /home/app
ENTRYPOINT ["as-owner"]
CMD ["flower-ota", "--help"]
