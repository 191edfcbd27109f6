"""The ``run`` directive: shows code, runs it, and shows what it printed and drew.

The blocks of a page share their names. A warning or an error fails the build.
"""

import base64
import contextlib
import html
import io
import warnings

import matplotlib.pyplot as plt
from docutils import nodes
from sphinx.util.docutils import SphinxDirective


class Run(SphinxDirective):
    has_content = True

    def run(self):
        code = "\n".join(self.content)
        names = self.env.temp_data.setdefault("run_names", {})
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            exec(compile(code, self.get_location(), "exec"), names)
        shown = [nodes.literal_block(code, code, language="python")]
        if text := printed.getvalue().rstrip():
            shown.append(nodes.literal_block(text, text, language="text"))
        for number in plt.get_fignums():
            picture = io.BytesIO()
            plt.figure(number).savefig(picture, format="png", bbox_inches="tight")
            data = base64.b64encode(picture.getvalue()).decode()
            alt = html.escape(f"The figure drawn by {self.content[-1]}")
            tag = f'<p><img alt="{alt}" src="data:image/png;base64,{data}"></p>'
            shown.append(nodes.raw("", tag, format="html"))
        plt.close("all")
        return shown


def setup(app):
    plt.switch_backend("Agg")
    app.add_directive("run", Run)
    return {"parallel_read_safe": False}
