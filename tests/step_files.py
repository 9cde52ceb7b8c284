"""STEP files of cylinders, written without the readers' help."""

HEAD = """ISO-10303-21;
HEADER;
FILE_DESCRIPTION((''),'2;1');
FILE_NAME('','',(''),(''),'','','');
FILE_SCHEMA(('AUTOMOTIVE_DESIGN'));
ENDSEC;
DATA;
"""


class Step:
    def __init__(self, is_inches):
        self.lines = []
        self.use_unit(is_inches)
        self.application = self.add("APPLICATION_CONTEXT('')")
        self.up = self.add("DIRECTION('',(0.,0.,1.))")
        self.east = self.add("DIRECTION('',(1.,0.,0.))")

    def use_unit(self, is_inches):
        add = self.add
        length = add("(LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.MILLI.,.METRE.))")
        if is_inches:
            size = add(f"LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE(25.4),{length})")
            powers = add("DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.)")
            length = add(
                f"(CONVERSION_BASED_UNIT('INCH',{size}) LENGTH_UNIT() NAMED_UNIT({powers}))"
            )
        angle = add("(NAMED_UNIT(*) PLANE_ANGLE_UNIT() SI_UNIT($,.RADIAN.))")
        self.context = add(
            f"(GEOMETRIC_REPRESENTATION_CONTEXT(3) GLOBAL_UNIT_ASSIGNED_CONTEXT(({angle},{length}))"
            " REPRESENTATION_CONTEXT('',''))"
        )

    def add(self, text):
        self.lines.append(f"#{len(self.lines) + 1}={text};\n")
        return f"#{len(self.lines)}"

    def point(self, x, z):
        return self.add(f"CARTESIAN_POINT('',({float(x)},0.,{float(z)}))")

    def axes(self, z):
        return self.add(f"AXIS2_PLACEMENT_3D('',{self.point(0, z)},{self.up},{self.east})")

    def face(self, surface, sense, *loops):
        bounds = []
        for edges in loops:
            uses = [self.add(f"ORIENTED_EDGE('',*,*,{edge},.{way}.)") for edge, way in edges]
            loop = self.add(f"EDGE_LOOP('',({','.join(uses)}))")
            bounds.append(self.add(f"FACE_BOUND('',{loop},.T.)"))
        return self.add(f"ADVANCED_FACE('',({','.join(bounds)}),{self.add(surface)},.{sense}.)")

    def wall(self, radius, heights, is_bore=False):
        """A cylindrical face, and its lower and upper edges."""
        add = self.add
        ends = [add(f"VERTEX_POINT('',{self.point(radius, z)})") for z in heights]
        circles = [add(f"CIRCLE('',{self.axes(z)},{float(radius)})") for z in heights]
        low, high = (
            add(f"EDGE_CURVE('',{v},{v},{c},.T.)") for v, c in zip(ends, circles, strict=True)
        )
        vector = add(f"VECTOR('',{self.up},1.)")
        line = add(f"LINE('',{self.point(radius, heights[0])},{vector})")
        seam = add(f"EDGE_CURVE('',{ends[0]},{ends[1]},{line},.T.)")
        surface = f"CYLINDRICAL_SURFACE('',{self.axes(heights[0])},{float(radius)})"
        edges = [(low, "T"), (seam, "T"), (high, "F"), (seam, "F")]
        if is_bore:
            edges = [(seam, "T"), (high, "T"), (seam, "F"), (low, "F")]
        return self.face(surface, "F" if is_bore else "T", edges), low, high

    def solid(self, name, *faces):
        shell = self.add(f"CLOSED_SHELL('',({','.join(faces)}))")
        return self.add(f"MANIFOLD_SOLID_BREP('{name}',{shell})")

    def cylinder(self, name, radius, *heights):
        wall, low, high = self.wall(radius, heights)
        base = self.face(f"PLANE('',{self.axes(heights[0])})", "F", [(low, "F")])
        top = self.face(f"PLANE('',{self.axes(heights[1])})", "T", [(high, "T")])
        return self.solid(name, wall, base, top)

    def tube(self, inner, outer, length):
        wall, low, high = self.wall(outer, (0, length))
        bore, bore_low, bore_high = self.wall(inner, (0, length), is_bore=True)
        base = self.face(f"PLANE('',{self.axes(0)})", "F", [(low, "F")], [(bore_low, "T")])
        top = self.face(f"PLANE('',{self.axes(length)})", "T", [(high, "T")], [(bore_high, "F")])
        return self.solid("", wall, bore, base, top)

    def product(self, name, items, kind="ADVANCED_BREP_SHAPE_REPRESENTATION"):
        add = self.add
        shape = add(f"{kind}('',({','.join(items)}),{self.context})")
        context = add(f"PRODUCT_CONTEXT('',{self.application},'mechanical')")
        product = add(f"PRODUCT('{name}','{name}','',({context}))")
        version = add(f"PRODUCT_DEFINITION_FORMATION('','',{product})")
        stage = add(f"PRODUCT_DEFINITION_CONTEXT('part definition',{self.application},'design')")
        definition = add(f"PRODUCT_DEFINITION('design','',{version},{stage})")
        owner = add(f"PRODUCT_DEFINITION_SHAPE('','',{definition})")
        add(f"SHAPE_DEFINITION_REPRESENTATION({owner},{shape})")
        return definition, shape

    def assembly(self, name, instances):
        """Each instance has a name, a product, the x and z of its origin, and its z axis."""
        add, places = self.add, []
        for _, _, origin, up in instances:
            axis = add(f"DIRECTION('',{tuple(map(float, up))})")
            places.append(add(f"AXIS2_PLACEMENT_3D('',{self.point(*origin)},{axis},{self.east})"))
        whole, outer = self.product(name, places, "SHAPE_REPRESENTATION")
        for (label, (part, inner), _, _), place in zip(instances, places, strict=True):
            use = add(f"NEXT_ASSEMBLY_USAGE_OCCURRENCE('','{label}','',{whole},{part},$)")
            move = add(f"ITEM_DEFINED_TRANSFORMATION('','',{self.axes(0)},{place})")
            link = add(
                f"(REPRESENTATION_RELATIONSHIP('','',{inner},{outer}) REPRESENTATION_RELATIONSHIP_"
                f"WITH_TRANSFORMATION({move}) SHAPE_REPRESENTATION_RELATIONSHIP())"
            )
            owner = add(f"PRODUCT_DEFINITION_SHAPE('','',{use})")
            add(f"CONTEXT_DEPENDENT_SHAPE_REPRESENTATION({link},{owner})")
        return whole, outer

    def data(self):
        return f"{HEAD}{''.join(self.lines)}ENDSEC;\nEND-ISO-10303-21;\n".encode()


def step(products, is_inches=False):
    """Each product lists its cylinders on the z axis: a name, a radius and two heights."""
    file = Step(is_inches)
    for name, cylinders in products.items():
        file.product(name, [file.cylinder(*cylinder) for cylinder in cylinders])
    return file.data()
