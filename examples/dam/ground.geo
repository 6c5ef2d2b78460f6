// A layer of sand, 10 m deep, under a dam whose base is 20 m wide: gmsh ground.geo -2
Point(1) = {-60, -10, 0};
Point(2) = {60, -10, 0};
Point(3) = {60, 0, 0};
Point(4) = {10, 0, 0};
Point(5) = {-10, 0, 0};
Point(6) = {-60, 0, 0};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Surface("sand") = {1};
Physical Curve("river") = {3};
Physical Curve("base") = {4};
Physical Curve("reservoir") = {5};
Mesh.MeshSizeMax = 5;
