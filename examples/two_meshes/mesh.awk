# Writes CalculiX's input for the plate, in four-node elements of plane stress. Units are mm and N.
# Arguments: the depths at the root, the middle and the tip; and the even number of layers.

function node(along, up) { return along * (layers + 1) + up + 1 }

function depth(share) {
    if (share < 0.5) return ARGV[1] + (ARGV[2] - ARGV[1]) * 2 * share
    return ARGV[2] + (ARGV[3] - ARGV[2]) * (2 * share - 1)
}

BEGIN {
    layers = int(ARGV[4])
    columns = 12 * layers
    print "*NODE"
    for (i = 0; i <= columns; i++)
        for (j = 0; j <= layers; j++)
            printf "%d, %.6f, %.6f\n", node(i, j), 600 * i / columns, depth(i / columns) * (j / layers - 0.5)
    print "*ELEMENT, TYPE=CPS4, ELSET=PLATE"
    for (i = 0; i < columns; i++)
        for (j = 0; j < layers; j++)
            printf "%d, %d, %d, %d, %d\n", i * layers + j + 1, node(i, j), node(i + 1, j), node(i + 1, j + 1), node(i, j + 1)
    print "*NSET, NSET=TIP\n" node(columns, layers / 2)
    print "*BOUNDARY"
    for (j = 0; j <= layers; j++) print node(0, j) ", 1, 2"
    print "*MATERIAL, NAME=STEEL\n*ELASTIC\n210000, 0.3"
    print "*SOLID SECTION, ELSET=PLATE, MATERIAL=STEEL\n10"
    print "*STEP\n*STATIC\n*CLOAD"
    # The load is spread evenly over the tip's edge, and y points the way that it acts.
    for (j = 0; j <= layers; j++)
        printf "%d, 2, %.6f\n", node(columns, j), 2000 / layers / (j == 0 || j == layers ? 2 : 1)
    print "*NODE PRINT, NSET=TIP\nU\n*END STEP"
}
