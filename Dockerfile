FROM python:3.11-slim AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
RUN python -m venv /opt/voltreserve
WORKDIR /src
# The dependencies first, so that a change to the source reuses their layer.
COPY requirements.txt ./
RUN /opt/voltreserve/bin/pip install --only-binary :all: --requirement requirements.txt
COPY pyproject.toml README.md LICENSE ./
COPY app app
COPY workers workers
COPY migrations migrations
RUN /opt/voltreserve/bin/pip install --no-deps .

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home voltreserve
COPY --from=build /opt/voltreserve /opt/voltreserve
ENV PATH=/opt/voltreserve/bin:$PATH PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/voltreserve
EXPOSE 8000
CMD ["voltreserve", "serve", "--host", "0.0.0.0", "--port", "8000"]
