module neighbour

go 1.22
