FROM python:3.12-slim
COPY pyproject.toml README.md LICENSE /src/
COPY cradio /src/cradio
COPY adapters /src/adapters
RUN pip install --no-cache-dir /src \
    && useradd --system cradio \
    && install -d -o cradio /var/lib/cradio
ENV STATE_DIRECTORY=/var/lib/cradio
USER cradio
ENTRYPOINT ["cradio"]
