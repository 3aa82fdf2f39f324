"""Who is in the job, and the graph that follows from it. It sends nothing itself.

Control frames go both ways on every link. A service thread sends them, so a busy rank stays alive.
"""
