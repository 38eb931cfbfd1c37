# A scheduler, workers, an S3 store, and a service that runs one study. docs/cluster.md has the commands.
name: covercube

x-keys: &keys
  AWS_ACCESS_KEY_ID: ${COVERCUBE_S3_KEY:-covercube}
  AWS_SECRET_ACCESS_KEY: ${COVERCUBE_S3_SECRET:?choose a secret for the S3 store, and export COVERCUBE_S3_SECRET}

x-covercube: &covercube
  build: .
  user: "1000:1000"
  init: true
  environment:
    <<: *keys
    AWS_ENDPOINT_URL: http://s3:8333
    AWS_REGION: us-east-1
    AWS_EC2_METADATA_DISABLED: "true"

x-seaweedfs: &seaweedfs
  image: chrislusf/seaweedfs:4.18
  user: "1000:1000"

services:
  s3:
    <<: *seaweedfs
    entrypoint: [weed]
    command:
      - server
      - -dir=/data
      - -ip=s3
      - -ip.bind=0.0.0.0
      - -master.port=9333
      - -master.telemetry=false
      - -master.volumeSizeLimitMB=256
      - -volume.max=0
      - -s3
      - -s3.port=8333
      - -s3.port.iceberg=0
    environment: *keys
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["results:/data"]

  bucket:
    <<: *seaweedfs
    entrypoint: [sh, -c]
    command:
      - >-
        until printf 's3.bucket.create -name results\n' | weed shell -master=s3:9333;
        printf 's3.bucket.list\n' | weed shell -master=s3:9333 | grep -q 'results.*size:'; do sleep 1; done
    depends_on: [s3]

  # A scheduler runs whatever it is sent, so its port is published on loopback only.
  scheduler:
    <<: *covercube
    command: [dask, scheduler, --host=0.0.0.0, --port=8786, --no-dashboard, "--dashboard-address=127.0.0.1:0"]
    ports: ["127.0.0.1:8786:8786"]

  worker:
    <<: *covercube
    command: [dask, worker, "tcp://scheduler:8786", --nthreads=1, --no-nanny, --no-dashboard, "--dashboard-address=127.0.0.1:0"]
    restart: on-failure
    depends_on: [scheduler]
    deploy:
      replicas: 2

  study:
    <<: *covercube
    command: [covercube, run, "${STUDY:-parabola}", "--scheduler=tcp://scheduler:8786", "--out=s3://results/${OUT:-parabola}"]
    working_dir: /studies
    volumes: [".:/studies:ro"]
    # Not on the workers: `docker compose run` would scale them back to the number above.
    depends_on:
      scheduler:
        condition: service_started
      bucket:
        condition: service_completed_successfully

volumes:
  results:
