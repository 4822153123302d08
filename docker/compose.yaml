# docker compose --file docker/compose.yaml up --build, then open http://localhost:6006
name: actc

x-image: &image
  build: { context: .., dockerfile: docker/Dockerfile }
  init: true
  volumes: ["runs:/home/actc/runs"]

x-agent: &agent
  <<: *image
  depends_on: [store]
  environment: { OMP_NUM_THREADS: "1", ACTC_SECRET: "${ACTC_SECRET:-}" }
  stop_grace_period: 40s # time to save a checkpoint
  entrypoint: [actc, train, --store, "store:29600", --agents, "4", --out, runs/compose, --resume]

services:
  store:
    <<: *image
    command: [store, --port, "29600"]
  agent-0: { <<: *agent, command: [--agent, "0"] }
  agent-1: { <<: *agent, command: [--agent, "1"] }
  agent-2: { <<: *agent, command: [--agent, "2"] }
  agent-3: { <<: *agent, command: [--agent, "3"] }
  tensorboard:
    <<: *image
    entrypoint: [tensorboard, --logdir, runs, --port, "6006"]
    command: [--bind_all]
    ports: ["127.0.0.1:6006:6006"]

volumes:
  runs:
