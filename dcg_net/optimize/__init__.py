"""Optimization by a swarm: one primal-dual interior-point method for QPs and NLPs.

| Modules | Job |
|---|---|
| `qp`, `nlp`, `casadi`, `callbacks`, `part`, `inputs`, `split` | A part, as the user states it |
| `calls`, `job`, `numbering` | A call becomes a job, and shared names become indices |
| `comm`, `record`, `problem` | The rounds, the best point so far, and the part with its ties |
| `form`, `model`, `quadratic`, `smooth`, `scaling`, `units` | The problem as the method sees it |
| `kkt`, `factors` | Newton's system: condensed by each agent, and solved by the swarm |
| `interior` | What the steps of both kinds share |
| `optimizer`, `mehrotra`, `active_set` | A QP's steps |
| `barrier`, `line_search`, `restoration` | An NLP's steps |
| `verdict`, `survey`, `certificates`, `diagnosis`, `convexity`, `solution` | How it has ended |
"""
