# docker compose --file docker/compose.yaml up --build, then open http://localhost:6006
name: actc

x-image: &image
  build: { context: .., dockerfile: docker/Dockerfile }
  init: true
  volumes: ["runs:/home/actc/runs"]

# Unless ACTC_SECRET is set, the store makes a secret in a volume that it shares with the agents.
x-member: &member
  <<: *image
  environment:
    OMP_NUM_THREADS: "1"
    ACTC_SECRET: "${ACTC_SECRET:-}"
    ACTC_SECRET_FILE: secret/key
  volumes: ["runs:/home/actc/runs", "secret:/home/actc/secret"]

x-agent: &agent
  <<: *member
  depends_on: { store: { condition: service_healthy } }
  stop_grace_period: 40s # time to save a checkpoint
  entrypoint: [actc, train, --store, "store:29600", --agents, "4", --out, runs/compose, --resume]

services:
  store:
    <<: *member
    command: [store, --port, "29600"]
    healthcheck:
      test: [CMD-SHELL, 'test -n "$$ACTC_SECRET" || test -s "$$ACTC_SECRET_FILE"']
      interval: 2s
      retries: 60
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
  secret:
