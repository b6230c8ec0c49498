// The unit disc, with a core of radius 0.5.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Disk(2) = {0, 0, 0, 0.5};
BooleanFragments{Surface{1, 2}; Delete;}{}
Physical Surface("core") = {2};
Physical Surface("ring") = {3};
Mesh.MeshSizeMax = 0.1;
Mesh.ElementOrder = 2;
