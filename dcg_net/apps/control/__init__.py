"""Model predictive control.

mpc            the controller: its calls, and the fallback
plan           what it returns
conditions     the references and limits, which may change
model          the user's expressions, as checked functions of one stage
transcription  multiple shooting: from those to an NLP, and the shift from sample to sample
gauss_newton   the QP of the real-time iteration
signals        the check of what the agents publish and read
sample         one sample as a job, on the optimizer's core
"""
