"""Ask/tell solvers: numbers in, numbers out. They know no parties, files or sockets."""
