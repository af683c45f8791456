# A QP of ten households: docker-compose -f docker-compose.households.yml up
# Written by deploy/regenerate.py.
#
# `setup` gives each agent its block and its certificate, and exits. The agents solve among
# themselves over mutual TLS. `collect` waits for their results, and prints the whole.
x-container: &container
  image: "${DCG_NET_IMAGE:-dcg-net:local}"
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ['no-new-privileges:true']
  pull_policy: never
x-private: &private
  dns: "127.0.0.1"
  dns_search: "."
x-agent: &agent
  depends_on:
    setup:
      condition: service_completed_successfully
  entrypoint: [flock, --shared, --no-fork, /input, dcg-net]
  networks:
    swarm:
      aliases: [agents]
  dns_opt: ['timeout:1']
  environment:
    DCG_NET_AGENTS: "10"
    DCG_NET_LISTEN: "0.0.0.0:7001"
    DCG_NET_TLS: /input/tls
services:
  setup:
    <<: *container
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    network_mode: none
    entrypoint: [sh, -euc]
    command:
      - |
        dcg-net generate households --agents 10 --out /tmp/problem
        runs() { ! flock --nonblock "$$1" true; }
        fresh=true
        for folder in /input/*; do if runs "$$folder"; then fresh=false; fi; done
        give() {
          service=$$1 name=$$2
          shift 2
          if runs "/input/$$service"; then return; fi
          install -d -o 10001 -g 10001 -m 700 "/input/$$service" "/input/$$service/tls" "/result/$$service"
          install -o 10001 -g 10001 -m 600 "/authority/$$name"/*.pem "/input/$$service/tls"
          install -o 10001 -g 10001 -m 600 "$$@" "/input/$$service"
          if $$fresh; then find "/result/$$service" -mindepth 1 -delete; fi
        }
        install -d -o 10001 -g 10001 /solution
        if $$fresh; then rm -f /solution/x.npy; fi
        dcg-net certs --renew --out /authority -- agent0 agent1 agent2 agent3 agent4 agent5 agent6 agent7 agent8 agent9
        give agent0 agent0 /tmp/problem/agent0.npz
        give agent1 agent1 /tmp/problem/agent1.npz
        give agent2 agent2 /tmp/problem/agent2.npz
        give agent3 agent3 /tmp/problem/agent3.npz
        give agent4 agent4 /tmp/problem/agent4.npz
        give agent5 agent5 /tmp/problem/agent5.npz
        give agent6 agent6 /tmp/problem/agent6.npz
        give agent7 agent7 /tmp/problem/agent7.npz
        give agent8 agent8 /tmp/problem/agent8.npz
        give agent9 agent9 /tmp/problem/agent9.npz
    volumes:
      - authority:/authority
      - solution:/solution
      - agent0-input:/input/agent0
      - agent1-input:/input/agent1
      - agent2-input:/input/agent2
      - agent3-input:/input/agent3
      - agent4-input:/input/agent4
      - agent5-input:/input/agent5
      - agent6-input:/input/agent6
      - agent7-input:/input/agent7
      - agent8-input:/input/agent8
      - agent9-input:/input/agent9
      - agent0-result:/result/agent0
      - agent1-result:/result/agent1
      - agent2-result:/result/agent2
      - agent3-result:/result/agent3
      - agent4-result:/result/agent4
      - agent5-result:/result/agent5
      - agent6-result:/result/agent6
      - agent7-result:/result/agent7
      - agent8-result:/result/agent8
      - agent9-result:/result/agent9
    build:
      context: "."
      dockerfile: deploy/Dockerfile
  agent0:
    <<: [*container, *private, *agent]
    command:
      - agent
      - /input/agent0.npz
      - --out=/result/agent0.npz
      - --advertise=agent0:7001
      - --join=agent1:7001
      - --join=agent9:7001
    volumes:
      - agent0-input:/input:ro
      - agent0-result:/result
  agent1:
    <<: [*container, *private, *agent]
    command:
      - agent
      - /input/agent1.npz
      - --out=/result/agent1.npz
      - --advertise=agent1:7001
      - --join=agent0:7001
      - --join=agent2:7001
    volumes:
      - agent1-input:/input:ro
      - agent1-result:/result
  agent2:
    <<: [*container, *private, *agent]
    command:
      - agent
      - /input/agent2.npz
      - --out=/result/agent2.npz
      - --advertise=agent2:7001
      - --join=agent1:7001
      - --join=agent3:7001
    volumes:
      - agent2-input:/input:ro
      - agent2-result:/result
  agent3:
    <<: [*container, *private, *agent]
    command:
      - agent
      - /input/agent3.npz
      - --out=/result/agent3.npz
      - --advertise=agent3:7001
      - --join=agent2:7001
      - --join=agent4:7001
    volumes:
      - agent3-input:/input:ro
      - agent3-result:/result
  agent4:
    <<: [*container, *private, *agent]
    command:
      - agent
      - /input/agent4.npz
      - --out=/result/agent4.npz
      - --advertise=agent4:7001
      - --join=agent3:7001
      - --join=agent5:7001
    volumes:
      - agent4-input:/input:ro
      - agent4-result:/result
  agent5:
    <<: [*container, *private, *agent]
    command:
      - agent
      - /input/agent5.npz
      - --out=/result/agent5.npz
      - --advertise=agent5:7001
      - --join=agent4:7001
      - --join=agent6:7001
    volumes:
      - agent5-input:/input:ro
      - agent5-result:/result
  agent6:
    <<: [*container, *private, *agent]
    command:
      - agent
      - /input/agent6.npz
      - --out=/result/agent6.npz
      - --advertise=agent6:7001
      - --join=agent5:7001
      - --join=agent7:7001
    volumes:
      - agent6-input:/input:ro
      - agent6-result:/result
  agent7:
    <<: [*container, *private, *agent]
    command:
      - agent
      - /input/agent7.npz
      - --out=/result/agent7.npz
      - --advertise=agent7:7001
      - --join=agent6:7001
      - --join=agent8:7001
    volumes:
      - agent7-input:/input:ro
      - agent7-result:/result
  agent8:
    <<: [*container, *private, *agent]
    command:
      - agent
      - /input/agent8.npz
      - --out=/result/agent8.npz
      - --advertise=agent8:7001
      - --join=agent7:7001
      - --join=agent9:7001
    volumes:
      - agent8-input:/input:ro
      - agent8-result:/result
  agent9:
    <<: [*container, *private, *agent]
    command:
      - agent
      - /input/agent9.npz
      - --out=/result/agent9.npz
      - --advertise=agent9:7001
      - --join=agent0:7001
      - --join=agent8:7001
    volumes:
      - agent9-input:/input:ro
      - agent9-result:/result
  collect:
    <<: [*container, *private]
    depends_on:
      - agent0
      - agent1
      - agent2
      - agent3
      - agent4
      - agent5
      - agent6
      - agent7
      - agent8
      - agent9
    networks: [swarm]
    entrypoint: [sh, -euc]
    command:
      - |
        missing() {
          for folder in /result/*; do [ -n "$$(ls "$$folder")" ] || return 0; done
          return 1
        }
        while missing && getent ahostsv4 agents >/dev/null; do sleep 0.5; done
        mkdir /tmp/parts
        find /result -type f -exec ln -s -t /tmp/parts {} +
        exec dcg-net collect /tmp/parts --out /solution/x.npy
    volumes:
      - solution:/solution
      - agent0-result:/result/agent0:ro
      - agent1-result:/result/agent1:ro
      - agent2-result:/result/agent2:ro
      - agent3-result:/result/agent3:ro
      - agent4-result:/result/agent4:ro
      - agent5-result:/result/agent5:ro
      - agent6-result:/result/agent6:ro
      - agent7-result:/result/agent7:ro
      - agent8-result:/result/agent8:ro
      - agent9-result:/result/agent9:ro
networks:
  swarm:
    internal: true
volumes:
  authority: {}
  solution: {}
  agent0-input: {}
  agent0-result: {}
  agent1-input: {}
  agent1-result: {}
  agent2-input: {}
  agent2-result: {}
  agent3-input: {}
  agent3-result: {}
  agent4-input: {}
  agent4-result: {}
  agent5-input: {}
  agent5-result: {}
  agent6-input: {}
  agent6-result: {}
  agent7-input: {}
  agent7-result: {}
  agent8-input: {}
  agent8-result: {}
  agent9-input: {}
  agent9-result: {}
