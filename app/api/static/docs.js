SwaggerUIBundle({
  url: "/openapi.json",
  dom_id: "#swagger-ui",
  deepLinking: true,
  displayOperationId: window.innerWidth > 760,
  // The default would send the document's address to a validator on the internet.
  validatorUrl: null,
});
