# A backend for NVIDIA GPUs. docs/gpu.md says how to run it.
FROM node:24.21.0-bookworm-slim AS node

FROM node AS package
WORKDIR /source
COPY . .
RUN npm pack --pack-destination /tmp

FROM nvidia/cuda:13.0.1-runtime-ubuntu24.04
COPY --from=node /usr/local/bin/node /usr/local/bin/
COPY --from=node /usr/local/lib/node_modules/npm /usr/local/lib/node_modules/npm
COPY --from=package /tmp/outrider-*.tgz /tmp/
WORKDIR /opt/outrider
RUN ln -s ../lib/node_modules/npm/bin/npm-cli.js /usr/local/bin/npm \
    && apt-get update && apt-get install -y --no-install-recommends ca-certificates libgomp1 \
    && echo '{}' > package.json && npm install --no-audit --no-fund /tmp/outrider-*.tgz \
    && node_modules/.bin/outrider install llama-cuda13 \
    && rm -rf /tmp/* /root/.npm /var/lib/apt/lists/* \
    && install -d -o ubuntu /models

USER ubuntu
ENV HF_HOME=/models/hub OUTRIDER_CACHE=/models/outrider
VOLUME /models
EXPOSE 8788
ENTRYPOINT ["node_modules/.bin/outrider", "backend", "--host", "0.0.0.0", "--device", "cuda"]
