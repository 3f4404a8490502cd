"""Flow that changes in time, as chains of solves with the steady operator."""
