// A roof section in metres: gmsh roof.geo -2
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.5, 0.0415};        // insulation, less what follows
Rectangle(2) = {0, 0.0415, 0, 0.5, 0.006};    // concrete
Rectangle(3) = {0, 0.0365, 0, 0.015, 0.005};  // wood
Rectangle(4) = {0, 0, 0, 0.5, 0.0015};        // aluminium: sheet, web and flange
Rectangle(5) = {0, 0.0015, 0, 0.0015, 0.0335};
Rectangle(6) = {0, 0.035, 0, 0.015, 0.0015};
BooleanDifference(7) = {Surface{1}; Delete;}{Surface{3:6};};
BooleanFragments{Surface{2:7}; Delete;}{}
Physical Surface("insulation") = {7};
Physical Surface("concrete") = {2};
Physical Surface("wood") = {3};
Physical Surface("aluminium") = {4:6};
Physical Curve("inside") = Curve In BoundingBox{-1, -1e-6, -1, 1, 1e-6, 1};
Physical Curve("outside") = Curve In BoundingBox{-1, 0.0474, -1, 1, 0.0476, 1};
Mesh.MeshSizeMax = 0.008;
