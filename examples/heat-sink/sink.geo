// A finned heat sink on a chip, in metres: gmsh sink.geo -3
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.04, 0.04, 0.005};
For i In {0:4}
  Box(2 + i) = {0.009 * i, 0, 0.005, 0.004, 0.04, 0.02};
EndFor
BooleanUnion(7) = {Volume{1}; Delete;}{Volume{2:6}; Delete;};
Box(8) = {0.014, 0.014, -0.003, 0.012, 0.012, 0.003};
BooleanFragments{Volume{7, 8}; Delete;}{}
Physical Volume("aluminium") = {7};
Physical Volume("chip") = {8};
cooled() = Abs(CombinedBoundary{Volume{7, 8};});
cooled() -= Surface In BoundingBox{-1, -1, -1, 1, 1, 1e-6};
Physical Surface("air") = cooled();
Mesh.MeshSizeMax = 0.007;
