"""Optimization by interior-point and active-set methods, against a `Collective`.

No module here touches a socket or a file. `agent/jobs/optimize.py` runs the methods as a job.

A *sweep* is one reduction up the spanning tree and down again, and a *rider* is an elimination that
shares its frames. A *row* is a constraint. A *node* is an unknown of Newton's system: a variable,
or a row's multiplier. A *limit* is a bound on a variable or on a row, and a *side* is one finite
limit of an inequality, with its slack s and its multiplier z. The *swarm* is all agents together.

    problems/       what the user states and gets: QP, NLP, Solution, split_qp
    formulation/    from those parts to the standard form: numbering, coupling, scaling
    kkt/            Newton's system: its pattern, the local factor, the swarm's solve, refinement
    termination/    optimality, the accuracy of x, and the constraints that conflict
    qp/             start at `solve`: the active set, Mehrotra's method, and certificates
    nlp/            start at `solve`: the barrier method, its filter line search, and restoration
    parameters      every constant of the methods, with its source or its reason
    communicator    the reductions and the exchanges between agents
    run, record     one attempt at a solve, and its best point and history
    warm_start      what an agent keeps from one call for the next
"""
