// A round tank with 32 electrodes, as in the Kuopio Tomography Challenge 2023. Lengths in metres.
// The boundaries 1 to 32 are the electrodes: anticlockwise, with the first centred on the +y axis.
DefineConstant[ radius = 0.115, edges = 4, size = 0.008 ];  // edges: along each electrode and gap

Point(100) = {0, 0, 0};
For k In {0 : 63}
  angle = Pi / 2 + (k - 0.5) * Pi / 32;
  Point(k + 1) = {radius * Cos(angle), radius * Sin(angle), 0};
EndFor
For k In {0 : 63}
  Circle(k + 1) = {k + 1, 100, (k + 1) % 64 + 1};
EndFor
Transfinite Curve{1 : 64} = edges + 1;
Curve Loop(1) = {1 : 64};
Plane Surface(1) = {1};
For k In {1 : 32}
  Physical Curve(k) = {2 * k - 1};
EndFor
Physical Surface("water", 100) = {1};

// Fine beside the electrodes, and of the given size further in.
Field[1] = MathEval;
Field[1].F = Sprintf("min(%g, %g + 0.25 * (%g - sqrt(x^2 + y^2)))", size, radius * Pi / 32 / edges, radius);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
