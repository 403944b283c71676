# Build from the top of the checkout:  docker build -f docker/Dockerfile -t btrlog .
ARG GO_IMAGE=docker.io/library/golang:1.26
ARG POSTGRES_IMAGE=docker.io/library/postgres:17

FROM ${GO_IMAGE} AS build
ARG VERSION=""
ENV CGO_ENABLED=0
WORKDIR /src
COPY . .
RUN mkdir -p /out/data && go build -trimpath -ldflags "-s -w -X main.version=${VERSION}" -o /out/btrlog ./cmd/btrlog

# PostgreSQL for the Compose file, with btrlog for its restore_command.
FROM ${POSTGRES_IMAGE} AS postgres
COPY --from=build /out/btrlog /usr/local/bin/btrlog
COPY --from=build --chown=postgres:postgres /out/data /backups
COPY docker/postgres.sh /usr/local/bin/postgres.sh
USER postgres
ENTRYPOINT ["/usr/local/bin/postgres.sh"]

FROM scratch AS btrlog
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /out/btrlog /usr/local/bin/btrlog
# A new volume takes its owner from here.
COPY --from=build --chown=65532:65532 /out/data /data
ENV PATH=/usr/local/bin
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/btrlog"]
