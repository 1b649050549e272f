"""Each way in against each way out, on a site with every feature on.

model.py       who must and who must not have access; it knows nothing of the app
deployment.py  the site, and what its operator and users do to it
ways_in.py     what each kind of client sends
world.py       does each step to both the site and the model, and compares them
"""
