# A scheduler, workers, an S3 store, and a service that runs one study. docs/cluster.md has the commands.
# On the network, S3 answers only to the secret, and every other port only to the key in the volume `keys`.
name: covercube

x-keys: &keys
  AWS_ACCESS_KEY_ID: ${COVERCUBE_S3_KEY:-covercube}
  AWS_SECRET_ACCESS_KEY: ${COVERCUBE_S3_SECRET:?choose a secret for the S3 store, and export COVERCUBE_S3_SECRET}

x-covercube: &covercube
  build: .
  user: "1000:1000"
  init: true
  volumes: ["keys:/keys:ro"]
  environment:
    <<: *keys
    AWS_ENDPOINT_URL: http://s3:8333
    AWS_REGION: us-east-1
    AWS_EC2_METADATA_DISABLED: "true"
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: &tls /keys/covercube-tls.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: *tls
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: *tls
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: *tls
    DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES: "[]"
    DASK_DISTRIBUTED__WORKER__HTTP__ROUTES: "[]"

x-seaweedfs: &seaweedfs
  image: chrislusf/seaweedfs:4.18
  user: "1000:1000"

x-after-tls: &after-tls
  tls:
    condition: service_completed_successfully

services:
  # It keeps a key that is there, since `docker compose run` starts it again beside running services.
  tls:
    <<: *covercube
    command: [python, -m, covercube.execution.credentials, *tls]
    volumes: ["keys:/keys"]

  # The master, the volume server and the filer ask for no secret, so they stay on the container's own loopback.
  s3:
    <<: *seaweedfs
    entrypoint: [weed]
    command:
      - server
      - -dir=/data
      - -ip=127.0.0.1
      - -ip.bind=127.0.0.1
      - -master.port=9333
      - -master.telemetry=false
      - -master.volumeSizeLimitMB=256
      - -volume.max=0
      - -s3
      - -s3.ip.bind=0.0.0.0
      - -s3.port=8333
      - -s3.port.iceberg=0
    environment:
      <<: *keys
      # The gateway's gRPC port, which can add identities, listens wherever S3 does and cannot be turned off.
      WEED_GRPC_CA: *tls
      WEED_GRPC_S3_CERT: *tls
      WEED_GRPC_S3_KEY: *tls
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["results:/data", "keys:/keys:ro"]
    depends_on: *after-tls

  bucket:
    <<: *seaweedfs
    network_mode: service:s3
    entrypoint: [sh, -c]
    command:
      - >-
        until printf 's3.bucket.create -name results\n' | weed shell -master=127.0.0.1:9333;
        printf 's3.bucket.list\n' | weed shell -master=127.0.0.1:9333 | grep -q 'results.*size:'; do sleep 1; done
    depends_on: [s3]

  scheduler:
    <<: *covercube
    command: [dask, scheduler, --host=0.0.0.0, --port=8786, --protocol=tls, --no-dashboard, "--dashboard-address=127.0.0.1:0"]
    ports: ["127.0.0.1:8786:8786"]
    depends_on: *after-tls

  worker:
    <<: *covercube
    command: [dask, worker, "tls://scheduler:8786", --nthreads=1, --no-nanny, --no-dashboard, "--dashboard-address=127.0.0.1:0"]
    restart: on-failure
    depends_on: [scheduler]
    deploy:
      replicas: 2

  study:
    <<: *covercube
    command: [covercube, run, "${STUDY:-parabola}", "--scheduler=tls://scheduler:8786", "--out=s3://results/${OUT:-parabola}"]
    working_dir: /studies
    volumes: [".:/studies:ro", "keys:/keys:ro"]
    # Not on the workers: `docker compose run` would scale them back to the number above.
    depends_on:
      scheduler:
        condition: service_started
      bucket:
        condition: service_completed_successfully

volumes:
  keys:
  results:
