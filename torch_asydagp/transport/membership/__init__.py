"""Who is in the job, and the graph that follows from it. It sends nothing itself."""
